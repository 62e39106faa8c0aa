"""The online linear programs of Mazzi, Zhang and Kirschen: one small corrective step a period."""
