"""The HDF5 history: its layout, a writer that survives a kill, and a reader."""
