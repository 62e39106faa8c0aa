"""The case studies of Mazzi, Zhang and Kirschen's section VI, on the IEEE 118-bus system."""
