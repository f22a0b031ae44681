-- The transfers of one account, newest first. Money that left it is negative.
-- returns: cursor
SELECT t.id, made_at, other.name AS counterparty, memo,
       CASE WHEN to_id = :account.id THEN t.cents ELSE -t.cents END AS cents
FROM transfers t
JOIN accounts other ON other.id = CASE WHEN to_id = :account.id THEN from_id ELSE to_id END
WHERE :account.id IN (from_id, to_id)
ORDER BY t.id DESC
