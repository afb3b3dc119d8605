"""Models of choices whose likelihood is not concave: nested and mixed logit, and classes that traits tell."""
