"""The scalar and vector envs. Reach them through `gym.make` and `gym.make_vec`."""
