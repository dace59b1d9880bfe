model Cabinet "A warming cabinet whose heater a thermostat switches, with a door and a fan of three speeds"
  connector RealInput = input Real;
  connector RealOutput = output Real;
  connector BooleanInput = input Boolean;
  connector BooleanOutput = output Boolean;
  connector IntegerInput = input Integer;
  parameter Integer n = 16 "Layers of the wall";
  parameter Real h(unit = "W/K") = 12 "Conductance from the wall to the room";
  RealInput T_set(unit = "K", min = 313.15, max = 343.15, start = 323.15) "The thermostat's setting";
  RealInput T_room(unit = "K", min = 283.15, max = 303.15, start = 293.15) "Temperature of the room";
  BooleanInput door(start = false) "The door is open";
  IntegerInput fan(start = 0) "Speed of the fan, which brings the heat to the load";
  RealOutput T_air(unit = "K") "Temperature of the air";
  RealOutput T_load(unit = "K") "Temperature of the load";
  BooleanOutput heating(start = true, fixed = true) "The heater is on";
protected
  Real air(start = 293.15, fixed = true), load(start = 293.15, fixed = true);
  Real wall[n](each start = 293.15, each fixed = true);
  Real through[n + 1] "Heat that enters each layer from inside";
  Real toLoad = 10 * (1 + fan) * (air - load);
equation
  when air > T_set + 2 then
    heating = false;
  elsewhen air < T_set - 2 then
    heating = true;
  end when;
  3000 * der(air) = (if heating then 900 else 0) - toLoad - through[1] - (if door then 8 else 0) * (air - T_room);
  8000 * der(load) = toLoad;
  through[1] = 30 * (air - wall[1]);
  for k in 2:n loop
    through[k] = 150 * (wall[k - 1] - wall[k]);
  end for;
  through[n + 1] = h * (wall[n] - T_room);
  for k in 1:n loop
    400 * der(wall[k]) = through[k] - through[k + 1];
  end for;
  T_air = air;
  T_load = load;
end Cabinet;
