* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME scen0
OBJSENSE
 MAX
ROWS
 N  profit
 G  r_l_oven_
 L  r_u_oven_
 L  c_u_stock(rye)_
 L  c_u_stock(white)_
 L  c_u_market(rye)_
 L  c_u_market(white)_
 E  c_e_ONE_VAR_CONSTANT
COLUMNS
     bake(rye) profit -2
     bake(rye) r_l_oven_ 2
     bake(rye) r_u_oven_ 2
     bake(rye) c_u_stock(rye)_ -1
     bake(white) profit -1
     bake(white) r_l_oven_ 1
     bake(white) r_u_oven_ 1
     bake(white) c_u_stock(white)_ -1
     sell(rye) profit 5
     sell(rye) c_u_stock(rye)_ 1
     sell(rye) c_u_market(rye)_ 1
     sell(white) profit 3
     sell(white) c_u_stock(white)_ 1
     sell(white) c_u_market(white)_ 1
     hedge profit 0.29999999999999999
     ONE_VAR_CONSTANT profit -25
     ONE_VAR_CONSTANT c_e_ONE_VAR_CONSTANT 1
RHS
     RHS r_l_oven_ 30
     RHS r_u_oven_ 140
     RHS c_u_stock(rye)_ 0
     RHS c_u_stock(white)_ 0
     RHS c_u_market(rye)_ 20
     RHS c_u_market(white)_ 50
     RHS c_e_ONE_VAR_CONSTANT 1
BOUNDS
 LO BOUND bake(rye) 0
 UP BOUND bake(rye) 80
 LO BOUND bake(white) 0
 UP BOUND bake(white) 80
 LO BOUND sell(rye) 0
 LO BOUND sell(white) 0
 LO BOUND hedge -10
 UP BOUND hedge 10
ENDATA
