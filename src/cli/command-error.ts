/** A reason why the command cannot go on. Its message is all that the user needs, so no stack is shown. */
export class CommandError extends Error {}
