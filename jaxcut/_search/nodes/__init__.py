"""The boxes of a tree, and how they are split. Every kind of tree shares these."""
