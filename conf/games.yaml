# What mfgflow-solve and mfgflow-predict share: which games, and what to give of them.
eta: null        # one game inline, such as [0.2,0.3,0.5], uniform, {STATE:1}, or a steady state's .npz
kappa: null
constants: {}    # +constants.b=3 sets a varied constant of the inline game
input: null      # or a file of games: .csv, .tsv, .xlsx, .json or .npz
encoding: null   # of the input, if it is neither Unicode nor Windows-1252
times: 101       # a count of equally spaced times, or a list of times
rates: false     # also give the jump rates
control: false   # also give the control (in .npz)
output: null     # .npz, .csv or .tsv
figure: null     # .png, .pdf or .svg of the first games, or an animated .gif of the first
view: auto       # graph or curves; auto draws a game on its graph or its grid, if it has one
at: null         # the times of a figure on a graph or a grid, such as [0,2]; one time fills it
device: auto
