g3 1 1 0	# problem polynomial
 5 0 1 0 0 	# vars, constraints, objectives, ranges, eqns
 0 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 0 5 0 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 0 5 	# nonzeros in Jacobian, obj. gradient
 4 1	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
O0 0	#cost
o54	# sumlist
8	# (n)
o2	#*
o5	#^
v0	#a
n2
o5	#^
v1	#b
n3
o2	#*
o2	#*
n2
o5	#^
v1	#b
n2
o5	#^
v2	#c
n2
o2	#*
o5	#^
v2	#c
n4
o5	#^
v3	#d
n2
o2	#*
o2	#*
n1.5
o5	#^
v3	#d
n3
o5	#^
v4	#e
n2
o2	#*
o5	#^
v4	#e
n3
o5	#^
v0	#a
n3
o2	#*
o5	#^
v0	#a
n4
o5	#^
v2	#c
n2
o2	#*
o2	#*
n2
o5	#^
v1	#b
n4
o5	#^
v3	#d
n3
o2	#*
o5	#^
v2	#c
n3
o5	#^
v4	#e
n4
x0	# initial guess
r	#0 ranges (rhs's)
b	#5 bounds (on variables)
0 1 2	#a
0 1 2	#b
0 1 2	#c
0 1 2	#d
0 1 2	#e
k4	#intermediate Jacobian column lengths
0
0
0
0
G0 5	#cost
0 -70
1 -120
2 -110
3 -130
4 -90
