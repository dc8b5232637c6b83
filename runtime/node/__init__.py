"""A node: joins the core and the orders to a converter, a link and a record."""
