name: napari-psfit
display_name: PSFIT
