# Whatever is logged, a callback's values too, in csv/version_N/metrics.csv of the run folder.
_target_: lightning.pytorch.loggers.CSVLogger
name: csv
