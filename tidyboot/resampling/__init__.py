"""Random streams, resampling schemes, the plan and the long frame."""
