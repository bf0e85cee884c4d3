"""Controllers that follow a rule, and negotiate nothing."""
