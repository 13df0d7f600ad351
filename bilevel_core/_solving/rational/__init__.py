"""Small linear and mixed-integer programs in rational arithmetic, with no tolerances."""
