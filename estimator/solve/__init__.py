"""From one problem on one bus-branch model to a state: the measurement model and the solvers on it."""
