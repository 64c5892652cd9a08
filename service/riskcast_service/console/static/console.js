"use strict";

// A second click during a long upload would store the file twice.
addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (event.target.ariaBusy) event.preventDefault();
  event.target.ariaBusy = "true";
});
addEventListener("pageshow", () => document.querySelectorAll("form").forEach((form) => (form.ariaBusy = null)));

const file = document.querySelector("input[type=file]");
file?.addEventListener("change", () => {
  const stem = (file.files[0]?.name ?? "").split(".")[0];
  file.form.elements.name.value ||= stem.replace(/[^\w-]+/g, "_").replace(/^[_-]+/, "").slice(0, 100);
});

const bar = document.querySelector("progress[data-source]");
const follow = async () => {
  const answer = await fetch(bar.dataset.source).catch(() => null);
  const job = answer?.ok && (await answer.json().catch(() => null));
  // Signed out, or the job is gone: the page itself says which.
  if ((answer?.ok && !job?.unfinished) || answer?.status === 404) return location.reload();
  if (job) bar.value = job.progress;
  document.getElementById("stage").textContent = job ? job.stage : "The service does not answer. Trying again.";
  setTimeout(follow, 700);
};
if (bar) follow();
