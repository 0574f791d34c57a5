"""The learners of product states, and the measurements that prove their answers."""
