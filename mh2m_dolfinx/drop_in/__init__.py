"""What lets ``LinearProblem`` run every script that DOLFINx's class runs."""
