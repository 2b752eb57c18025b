# A plain torch.nn.Module, called as YourClass(inputs, outputs, **settings). Add its settings with a
# plus, as in +network.width=32.
_target_: ???
frame: auto  # basis, equivariant, or pointwise; see docs/your_network.md
