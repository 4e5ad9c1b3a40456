"""The finite differences, finite volumes and finite elements that users build operators from."""
