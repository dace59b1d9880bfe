model Store "A layered heat store with a lid that opens and a pump of three speeds"
  connector RealInput = input Real;
  connector RealOutput = output Real;
  connector BooleanInput = input Boolean;
  connector IntegerInput = input Integer;
  parameter Integer n = 24 "Layers";
  RealInput heat(unit = "W", min = 0, max = 4000, start = 1000) "Power of the heater, in the lowest layer";
  RealInput ambient(unit = "K", min = 273.15, max = 303.15, start = 288.15) "Temperature of the air";
  BooleanInput lid(start = false) "The lid is open";
  IntegerInput pump(start = 0) "Speed of the pump that mixes the lower half";
  RealOutput T[2](each unit = "K") "Temperatures of the middle and the top layer";
protected
  Real layer[n](start = {300 + k for k in 1:n}, each fixed = true);
  Real up[n + 1] "Heat that enters each layer from below";
equation
  up[1] = heat;
  for k in 2:n loop
    up[k] = (if 2 * k <= n then 1500 * (1 + pump) else 1500) * (layer[k - 1] - layer[k]);
  end for;
  up[n + 1] = (if lid then 150 else 25) * (layer[n] - ambient);
  for k in 1:n loop
    2e4 * der(layer[k]) = up[k] - up[k + 1] - 1.5 * (layer[k] - ambient);
  end for;
  T = {layer[div(n, 2)], layer[n]};
end Store;
