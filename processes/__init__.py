"""The programs that a run is made of. They import the library; nothing imports them."""
