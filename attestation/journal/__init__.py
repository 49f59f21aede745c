"""The attestor's durable memory: `store` keeps a hash chain, `recorder` writes it, `audit` checks it."""
