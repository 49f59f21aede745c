-- A journal of format 1, as the first release wrote it: pruned once, and killed in its fourth turn.
BEGIN TRANSACTION;
CREATE TABLE entries (seq INTEGER PRIMARY KEY, body TEXT NOT NULL, hash TEXT NOT NULL);
INSERT INTO "entries" VALUES(10,'{"time": 1797821471.934, "kind": "end", "turn": 2, "outcome": "done", "reason": null, "protocol": "f364f8c17984636690d1386ee1404f7df556347ad92664bcfbef2dc572b5ecfa", "state": {"bays": ["red", "blue", "empty", "empty", "empty", "empty", "empty", "empty", "empty"]}, "unprotected": false}','efd0d344b8940e0100d905c833f6566c77c903ab12dd1488895faa5434009030');
INSERT INTO "entries" VALUES(11,'{"time": 1797821471.935, "kind": "input", "turn": 3, "event": {"event": "RetrieveRequest", "color": "white"}, "key": "old-2", "origin": "test"}','53bc92f1b6c0b086fb03f4e0a9be6ed5b27528afaa3718bf07b3871d7bde6f89');
INSERT INTO "entries" VALUES(12,'{"time": 1797821471.935, "kind": "reply", "turn": 3, "event": {"event": "DoesNotHaveColor"}}','72819c875db098806caf443e390367f6071ab78d626a8681183fba8fdb6ff41b');
INSERT INTO "entries" VALUES(13,'{"time": 1797821471.935, "kind": "end", "turn": 3, "outcome": "done", "reason": null, "protocol": "f364f8c17984636690d1386ee1404f7df556347ad92664bcfbef2dc572b5ecfa", "state": {"bays": ["red", "blue", "empty", "empty", "empty", "empty", "empty", "empty", "empty"]}, "unprotected": false}','5fcfa0a3d6988170ca3650da7879cb3d1f3a38039a8c906dbee1cb312d5e3245');
INSERT INTO "entries" VALUES(14,'{"time": 1797821471.935, "kind": "input", "turn": 4, "event": {"event": "RetrieveRequest", "color": "red"}, "key": "cut", "origin": "test"}','7476007317f04531a5f47933a09d80fdfb662894e05023c90980000c6291a26b');
INSERT INTO "entries" VALUES(15,'{"time": 1797821471.935, "kind": "reply", "turn": 4, "event": {"event": "HasColor"}}','761e4b45c13da275b8482a6695a0812300fad5300c15d1315fc2ec1e797e826a');
INSERT INTO "entries" VALUES(16,'{"time": 1797821471.935, "kind": "command", "turn": 4, "event": {"event": "Retrieve", "color": "red"}}','d4c4d6c7a998b64fdc9956a55828a0a7a38bf553552ce7d1b3ffae1f24a198fe');
CREATE TABLE head (
    first_seq INTEGER NOT NULL, hash_before_first TEXT NOT NULL,
    last_seq INTEGER NOT NULL, last_hash TEXT NOT NULL, summary TEXT NOT NULL
);
INSERT INTO "head" VALUES(10,'a373f02d257a61f5c5719201c8de99d6e1dd9c3c764e91467b3610c22b5e9b44',16,'d4c4d6c7a998b64fdc9956a55828a0a7a38bf553552ce7d1b3ffae1f24a198fe','{"turns": 4, "violations": 0, "protocol": "f364f8c17984636690d1386ee1404f7df556347ad92664bcfbef2dc572b5ecfa", "state": {"bays": ["empty", "blue", "empty", "empty", "empty", "empty", "empty", "empty", "empty"]}, "latch": null, "open_turn": {"number": 4, "key": "cut", "origin": "test", "time": 1797821471.9351258, "input": {"event": "RetrieveRequest", "color": "red"}, "reply": {"event": "HasColor"}, "commands": [{"event": "Retrieve", "color": "red"}], "rejected": null, "outcome": null, "reason": null, "unprotected": false}}');
CREATE TABLE requests (key TEXT PRIMARY KEY, seq INTEGER NOT NULL, turn TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "requests" VALUES('cut',15,'{"number": 4, "key": "cut", "origin": "test", "time": 1797821471.9351258, "input": {"event": "RetrieveRequest", "color": "red"}, "reply": {"event": "HasColor"}, "commands": [], "rejected": null, "outcome": null, "reason": null, "unprotected": false}');
INSERT INTO "requests" VALUES('old-1',10,'{"number": 2, "key": "old-1", "origin": "test", "time": 1797821471.933647, "input": {"event": "StoreRequest", "color": "blue"}, "reply": {"event": "NotFull"}, "commands": [{"event": "Store", "color": "blue"}], "rejected": null, "outcome": "done", "reason": null, "unprotected": false}');
INSERT INTO "requests" VALUES('old-2',13,'{"number": 3, "key": "old-2", "origin": "test", "time": 1797821471.9347653, "input": {"event": "RetrieveRequest", "color": "white"}, "reply": {"event": "DoesNotHaveColor"}, "commands": [], "rejected": null, "outcome": "done", "reason": null, "unprotected": false}');
CREATE INDEX requests_by_age ON requests (seq);
COMMIT;
PRAGMA user_version = 1;
