"""Any model as a PettingZoo, Gymnasium or vector env."""
