"""Reading loss logs. Its public names are `aoi_gym.read_trace` and `trace_from_counters`."""
