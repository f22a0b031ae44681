-- name: list
SELECT id, name, cents, points FROM accounts ORDER BY id;

-- name: open
-- returns: oneOrNone
INSERT INTO accounts (name) VALUES (:name) ON CONFLICT (name) DO NOTHING
RETURNING id, name, cents, points;
