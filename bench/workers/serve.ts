type Job = (...args: never[]) => unknown

export const url: string = process.env.BENCH_URL!

/** Makes this process run the jobs that the benchmark sends it, one at a time. */
export function serve(jobs: Record<string, Job>): void {
  process.on('message', ({ job, args }: { job: string; args: never[] }) => {
    void Promise.resolve(jobs[job]!(...args)).then((result) => process.send!({ result }))
  })
  process.on('disconnect', () => process.exit())
  process.send!({ result: 'ready' })
}

/** Runs `callers` loops of `work` for a time, and waits for the calls that are under way. */
export async function drive(
  callers: number,
  millis: number,
  work: (caller: number) => PromiseLike<unknown>,
): Promise<{ calls: number; seconds: number; cpuMicros: number }> {
  const cpu = process.cpuUsage()
  const start = performance.now()
  let calls = 0
  const loop = async (caller: number): Promise<void> => {
    for (; performance.now() - start < millis; calls++) await work(caller)
  }
  await Promise.all(Array.from({ length: callers }, (_, caller) => loop(caller)))
  const { user, system } = process.cpuUsage(cpu)
  return { calls, seconds: (performance.now() - start) / 1000, cpuMicros: (user + system) / calls }
}
