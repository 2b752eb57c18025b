sweep: null   # the folder of a sweep
output: null  # by default, report/ inside it
