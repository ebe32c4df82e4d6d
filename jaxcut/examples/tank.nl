g3 1 1 0	# problem tank
 3 3 1 0 0 	# vars, constraints, objectives, ranges, eqns
 3 1 0 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 3 3 3 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 1 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 7 3 	# nonzeros in Jacobian, obj. gradient
 7 6	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
C0	#budget
o2	#*
v2	#tanks
o0	#+
o2	#*
o2	#*
n6.283185307179586
v0	#radius
o0	#+
v0	#radius
v1	#height
o2	#*
n4
o5	#^
v1	#height
n1.5
C1	#ground
o2	#*
v2	#tanks
v0	#radius
C2	#slender
o3	# /
v1	#height
v0	#radius
O0 1	#volume
o2	#*
v2	#tanks
o2	#*
o2	#*
n3.141592653589793
o5	#^
v0	#radius
n2
v1	#height
x0	# initial guess
r	#3 ranges (rhs's)
1 260	#budget
1 4.5	#ground
2 1.2	#slender
b	#3 bounds (on variables)
0 0.5 3	#radius
0 1 6	#height
0 1 4	#tanks
k2	#intermediate Jacobian column lengths
3
5
J0 3	#budget
0 0
1 0
2 0
J1 2	#ground
0 0
2 0
J2 2	#slender
0 0
1 0
G0 3	#volume
0 0
1 0
2 0
