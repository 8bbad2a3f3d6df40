"""Tables and files for people: what the models and the studies share in writing them."""
