"""A primal-dual interior-point method for matrix inequalities. It serves Gramians, measured gains and ellipsoids."""
