"""The trace and flux spaces, and how they tie each submesh to the skeleton."""
