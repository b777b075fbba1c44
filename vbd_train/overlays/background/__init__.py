"""How pixels look without a trigger: the models that every step measures against."""
