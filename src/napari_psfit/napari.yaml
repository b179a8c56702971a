name: napari-psfit
display_name: PSFIT
visibility: public
categories: [Image Processing, Measurement, Visualization, IO]
contributions:
  commands:
    - id: napari-psfit.widget
      title: Localize molecules
      python_name: napari_psfit.plugin.widget:PsfitWidget
    - id: napari-psfit.view
      title: View localizations
      python_name: napari_psfit.plugin.menus:view
    - id: napari-psfit.filters
      title: Filter localizations
      python_name: napari_psfit.plugin.menus:filters
    - id: napari-psfit.refine
      title: Correct drift and align localizations
      python_name: napari_psfit.plugin.menus:refine
    - id: napari-psfit.measure
      title: Measure localizations
      python_name: napari_psfit.plugin.menus:measure
    - id: napari-psfit.read_movie
      title: Open a movie
      python_name: napari_psfit.plugin.readers:get_movie_reader
    - id: napari-psfit.read_table
      title: Open a table of localizations
      python_name: napari_psfit.plugin.readers:get_table_reader
    - id: napari-psfit.write_points
      title: Save localizations
      python_name: napari_psfit.plugin.writers:write_points
    - id: napari-psfit.sample_blinking
      title: Simulate blinking molecules
      python_name: napari_psfit.plugin.samples:blinking
    - id: napari-psfit.sample_astigmatism
      title: Simulate 3D by astigmatism
      python_name: napari_psfit.plugin.samples:astigmatism
    - id: napari-psfit.sample_double_helix
      title: Simulate 3D by a double helix
      python_name: napari_psfit.plugin.samples:double_helix
    - id: napari-psfit.sample_ipalm
      title: Simulate 3D by iPALM
      python_name: napari_psfit.plugin.samples:ipalm
    - id: napari-psfit.sample_two_colours
      title: Simulate two colours
      python_name: napari_psfit.plugin.samples:two_colours
    - id: napari-psfit.sample_two_dyes
      title: Simulate two dyes on a split camera
      python_name: napari_psfit.plugin.samples:two_dyes
    - id: napari-psfit.sample_biplane
      title: Simulate 3D by biplane
      python_name: napari_psfit.plugin.samples:biplane
    - id: napari-psfit.sample_moving
      title: Simulate moving molecules
      python_name: napari_psfit.plugin.samples:moving
  widgets:
    - command: napari-psfit.widget
      display_name: Localize
  menus:
    napari/layers/visualize:
      - command: napari-psfit.view
    napari/layers/filter:
      - command: napari-psfit.filters
    napari/layers/register:
      - command: napari-psfit.refine
    napari/layers/measure:
      - command: napari-psfit.measure
  readers:
    - command: napari-psfit.read_movie
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.stk", "*.nd2", "*.raw", "*.dax", "*.spe",
         "*.czi", "*.lif", "*.sif", "*.dcimg", "*.ims", "*.h5", "*.hdf5", "*.hdf", "*.zarr", "*.npy"]
    - command: napari-psfit.read_table
      accepts_directories: false
      filename_patterns:
        ["*.csv", "*.tsv", "*.txt", "*.xls", "*.dat", "*.ascii", "*.hdf5", "*.h5", "*.hdf", "*.h5r",
         "*.mat", "*.parquet", "*.unfinished", "*.smlm", "*.bin"]
  writers:
    - command: napari-psfit.write_points
      display_name: Localizations (ThunderSTORM CSV, Picasso HDF5, Parquet)
      layer_types: [points]
      filename_extensions: [.csv, .hdf5, .h5, .parquet]
  sample_data:
    - key: blinking
      display_name: Blinking molecules
      command: napari-psfit.sample_blinking
    - key: astigmatism
      display_name: 3D by astigmatism, with beads
      command: napari-psfit.sample_astigmatism
    - key: double_helix
      display_name: 3D by a double helix, with beads
      command: napari-psfit.sample_double_helix
    - key: ipalm
      display_name: 3D by iPALM, with beads
      command: napari-psfit.sample_ipalm
    - key: two_colours
      display_name: Two colours, with beads
      command: napari-psfit.sample_two_colours
    - key: two_dyes
      display_name: Two dyes by ratio, with beads
      command: napari-psfit.sample_two_dyes
    - key: biplane
      display_name: 3D by biplane, with beads
      command: napari-psfit.sample_biplane
    - key: moving
      display_name: Moving molecules, for tracking
      command: napari-psfit.sample_moving
