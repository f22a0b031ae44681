import pg from 'pg'

export type SendMode = 'batch' | 'prepare' | 'pipeline' | 'custom' | 'native' | 'share'

/** The ways of sending statements that this installation can test. */
export const SEND_MODES: SendMode[] = ['batch', 'prepare', 'pipeline', 'custom', 'native'].filter((mode) => {
  if (mode === 'pipeline') return process.env.TEST_PG !== 'oldest'
  return mode !== 'native' || Boolean(pg.native)
}) as SendMode[]

/** Those, and `shareReads`, which changes only how lone reads travel. */
const ALL_MODES: SendMode[] = [...SEND_MODES, 'share']

/** The modes that a suite goes through when it tries each: the one that TEST_SEND names, or else `usual`. */
export function modesToTry(usual: SendMode[] = ALL_MODES): SendMode[] {
  return process.env.TEST_SEND ? [SEND] : usual
}

/** The mode of every Database whose test names none. */
export const SEND = (process.env.TEST_SEND || 'batch') as SendMode

/** What to give `createDatabase` so that it sends this way, and the pool that the caller must end, if any. */
export function sourceFor(send: SendMode, config: pg.PoolConfig) {
  if (!ALL_MODES.includes(send)) {
    throw new TypeError(`The send mode "${send}" is not available. Choose from: ${ALL_MODES.join(', ')}`)
  }
  if (send === 'batch') return { source: config }
  if (send === 'prepare') return { source: config, options: { prepare: true } }
  if (send === 'share') return { source: config, options: { shareReads: true } }
  if (send === 'pipeline') return { source: { ...config, pipeline: true } }
  if (send === 'native') {
    const pool = new pg.native!.Pool(config).on('error', () => {})
    return { source: pool, pool }
  }
  const pool = new pg.Pool(config).on('error', () => {})
  pool.on('connect', (client) => client.on('error', () => {}))
  return { source: () => borrowBare(pool), pool }
}

/** The least that a function source may offer: `query` with a callback, and no events. */
async function borrowBare(pool: pg.Pool) {
  const client = await pool.connect()
  return {
    connection: {
      query(textOrConfig, values, callback) {
        if (typeof (callback ?? values) !== 'function')
          throw new TypeError('This connection needs a callback')
        client.query(textOrConfig, values, callback)
      },
    },
    release: (error?) => client.release(error),
  }
}
