"""The kinds of finite element that the fine cells can have."""
