/** How long each part of the benchmark measures. */
export interface Length {
  /** The rounds in which libraries take turns, and the time of one turn. */
  readonly rounds: number
  readonly millis: number
  /** For a process that has just started. V8 takes tens of thousands of calls to settle. */
  readonly warmUpMillis: number
  /** For the parts in which one round takes seconds. */
  readonly slowRounds: number
  /** For how long a load is measured, once its queue has built up. */
  readonly loadMillis: number
  readonly fanOuts: [number, number]
  readonly streamRows: number[]
  readonly replicaPairs: number
}

/** `short` has fewer and shorter rounds. `smoke` only shows that each part runs. */
export const LENGTHS: Record<string, Length> = {
  full: {
    rounds: 21,
    millis: 250,
    warmUpMillis: 6000,
    slowRounds: 9,
    loadMillis: 10_000,
    fanOuts: [10_000, 100_000],
    streamRows: [1e6, 1e7],
    replicaPairs: 10_000,
  },
  short: {
    rounds: 7,
    millis: 200,
    warmUpMillis: 3600,
    slowRounds: 3,
    loadMillis: 4000,
    fanOuts: [3000, 30_000],
    streamRows: [1e6],
    replicaPairs: 2500,
  },
  smoke: {
    rounds: 1,
    millis: 20,
    warmUpMillis: 60,
    slowRounds: 1,
    loadMillis: 300,
    fanOuts: [100, 1000],
    streamRows: [10_000],
    replicaPairs: 200,
  },
}
