format: psfit-calibration
version: 1
method: channels
count: 2
channels:
- crop: null
  frame_shape: [64, 80]
  pixel_size_nm: 108.0
  displacement:
    centre: [0.0, 0.0]
    scale: 1.0
    coefficients:
    - [0.0]
    - [0.0]
  z_shift_nm: null
  z_error_nm: null
  beads: []
  misses: []
- crop: null
  frame_shape: [64, 80]
  pixel_size_nm: 108.0
  displacement:
    centre: [29.510510325431824, 36.22138226032257]
    scale: 21.332857966423035
    coefficients:
    - [1.4148418309330342, -0.08934428831298687, -0.2521067773890989]
    - [4.358108645902978, -0.25939959410989855, -42.582536266484524]
  z_shift_nm: null
  z_error_nm: null
  beads: [17.11, 42.05, 30.02, 25.99, 40.92, 14.89, 29.96, 46.24, 18.01, 22.79, 39.33, 33.56, 16.37, 57.55,
    42.65, 55.47]
  misses: [0.0062, 0.0002, 0.0018, 0.0063, -0.0084, -0.0058, 0.007, 0.0019, -0.0059, -0.0025, 0.0063,
    -0.0006, -0.0101, -0.0036, -0.0105, -0.0007]
