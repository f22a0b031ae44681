const loader = process.execArgv.filter((flag) => /^--import=.*\/register\.mjs$/.test(flag))

/** The flags with which a child Node runs the project's TypeScript: the runner's quick loader, or else tsx. */
export const TYPESCRIPT_FLAGS: string[] = loader.length > 0 ? loader : ['--import=tsx']
