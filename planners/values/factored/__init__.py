"""Values in factored models, without any joint state: exact by contraction, or sampled."""
