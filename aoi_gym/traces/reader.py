checked_trace = read_trace = None
