\* Source Pyomo model name=scen1 *\

max 
profit:
-25 ONE_VAR_CONSTANT
+4.5 sell(rye)
+3 sell(white)
-2 bake(rye)
-1 bake(white)
-0.2 hedge

s.t.

r_l_oven_:
+2 bake(rye)
+1 bake(white)
>= 30

r_u_oven_:
+2 bake(rye)
+1 bake(white)
<= 140

c_u_stock(white)_:
+1 sell(white)
-0.9 bake(white)
<= 0

c_u_stock(rye)_:
+1 sell(rye)
-0.9 bake(rye)
<= 0

c_u_market(white)_:
+1 sell(white)
<= 40

c_u_market(rye)_:
+1 sell(rye)
<= 35

bounds
   1 <= ONE_VAR_CONSTANT <= 1
   0 <= sell(rye) <= +inf
   0 <= sell(white) <= +inf
   0 <= bake(rye) <= 80
   0 <= bake(white) <= 80
   -10 <= hedge <= 10
end
