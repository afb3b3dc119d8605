"""What a fit says beyond its optimum: marginal effects, their errors, and the likelihood."""
