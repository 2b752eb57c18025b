_target_: mfgflow.games.Zero
