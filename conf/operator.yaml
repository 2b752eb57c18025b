# What mfgflow-predict and mfgflow-evaluate share: which operator.
run: null
game: null           # your_module.YourGame, if the run learned a game of your own
terminal_cost: null  # likewise for a terminal cost of your own
network: null        # and for a network of your own
