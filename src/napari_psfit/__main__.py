"""``python -m napari_psfit`` is the ``psfit`` command."""

from napari_psfit.cli import main

if __name__ == "__main__":
    main(prog_name="psfit")
