"""The kinds of model that can be fitted to a log: Markov chains for states, and stocks for amounts.

`base.Family` says what each must do. Outside this folder, nothing asks which of them it has.
"""
