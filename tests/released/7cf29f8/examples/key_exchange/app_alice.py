"""See bbm92.py."""

from bbm92 import exchange_key


async def main(node, pairs=200):
    return await exchange_key(node, "bob", pairs)
