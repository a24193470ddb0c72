"""Sources whose frames are stored one by one: folders of pictures, and stacks."""
