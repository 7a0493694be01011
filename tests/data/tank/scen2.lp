\* Source Pyomo model name=scen2 *\

min 
cost:
+2 buy(0)
+2.5 buy(1)
+3 buy(2)
+0.2 level(0)
+0.2 level(1)
+0.2 level(2)

s.t.

c_e_balance(0)_:
-1 buy(0)
+1 level(0)
= -2

c_e_balance(1)_:
-1 buy(1)
-1 level(0)
+1 level(1)
= -6

c_e_balance(2)_:
-1 buy(2)
-1 level(1)
+1 level(2)
= -4

bounds
   0 <= buy(0) <= 7
   0 <= buy(1) <= 7
   0 <= buy(2) <= 7
   0 <= level(0) <= 6
   0 <= level(1) <= 6
   0 <= level(2) <= 6
end
