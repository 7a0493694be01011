\* Source Pyomo model name=scen0 *\

max 
profit:
-25 ONE_VAR_CONSTANT
+5 sell(rye)
+3 sell(white)
-2 bake(rye)
-1 bake(white)
+0.3 hedge

s.t.

r_l_oven_:
+2 bake(rye)
+1 bake(white)
>= 30

r_u_oven_:
+2 bake(rye)
+1 bake(white)
<= 140

c_u_stock(rye)_:
+1 sell(rye)
-1 bake(rye)
<= 0

c_u_stock(white)_:
+1 sell(white)
-1 bake(white)
<= 0

c_u_market(rye)_:
+1 sell(rye)
<= 20

c_u_market(white)_:
+1 sell(white)
<= 50

bounds
   1 <= ONE_VAR_CONSTANT <= 1
   0 <= sell(rye) <= +inf
   0 <= sell(white) <= +inf
   0 <= bake(rye) <= 80
   0 <= bake(white) <= 80
   -10 <= hedge <= 10
end
