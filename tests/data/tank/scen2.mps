* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME scen2
OBJSENSE
 MIN
ROWS
 N  cost
 E  c_e_balance(0)_
 E  c_e_balance(1)_
 E  c_e_balance(2)_
COLUMNS
     buy(0) cost 2
     buy(0) c_e_balance(0)_ -1
     buy(1) cost 2.5
     buy(1) c_e_balance(1)_ -1
     buy(2) cost 3
     buy(2) c_e_balance(2)_ -1
     level(0) cost 0.20000000000000001
     level(0) c_e_balance(0)_ 1
     level(0) c_e_balance(1)_ -1
     level(1) cost 0.20000000000000001
     level(1) c_e_balance(1)_ 1
     level(1) c_e_balance(2)_ -1
     level(2) cost 0.20000000000000001
     level(2) c_e_balance(2)_ 1
RHS
     RHS c_e_balance(0)_ -2
     RHS c_e_balance(1)_ -6
     RHS c_e_balance(2)_ -4
BOUNDS
 LO BOUND buy(0) 0
 UP BOUND buy(0) 7
 LO BOUND buy(1) 0
 UP BOUND buy(1) 7
 LO BOUND buy(2) 0
 UP BOUND buy(2) 7
 LO BOUND level(0) 0
 UP BOUND level(0) 6
 LO BOUND level(1) 0
 UP BOUND level(1) 6
 LO BOUND level(2) 0
 UP BOUND level(2) 6
ENDATA
