g3 1 1 0	# problem monomial
 3 0 1 0 0 	# vars, constraints, objectives, ranges, eqns
 0 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 0 3 0 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 0 3 	# nonzeros in Jacobian, obj. gradient
 5 2	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
O0 0	#value
o2	#*
o2	#*
o5	#^
v0	#x1
n2
o5	#^
v1	#x2
n2
o5	#^
v2	#x3
n2
x0	# initial guess
r	#0 ranges (rhs's)
b	#3 bounds (on variables)
0 1 2	#x1
0 1 2	#x2
0 1 2	#x3
k2	#intermediate Jacobian column lengths
0
0
G0 3	#value
0 0
1 0
2 0
