"""Reading loss logs. Its public name is `aoi_gym.read_trace`."""
