// Node runs this ahead of a server with `in_project`. By now the server's code has been found, and not in the project.
const { TOOLPLANE_ENTER: folder, TOOLPLANE_ENTER_AT: step, npm_lifecycle_event: now } = process.env;
if (folder && (!step || step === now)) {
  delete process.env.TOOLPLANE_ENTER;
  process.chdir(folder);
  process.env.PWD = process.env.INIT_CWD = folder;
}
