// Mark each box that scrolls sideways, so that book.css can show the reader that there is more.
addEventListener("load", async () => {
  const BOXES = "pre, div.math mjx-container, span.math, .text_html, .pst-scrollable-table-container";

  function point(box) {
    if (!("more" in box.dataset)) return;
    const hidden = box.scrollWidth - box.clientWidth;
    const sides = [box.scrollLeft > 0 && "left", box.scrollLeft < hidden - 1 && "right"];
    box.dataset.more = sides.filter(Boolean).join(" ");
  }

  function mark(box) {
    const scrolled = box.scrollLeft;
    delete box.dataset.more; // the cue changes the box, and measuring with it would make it flicker
    const { overflowX, paddingRight } = getComputedStyle(box);
    const hidden = box.scrollWidth - box.clientWidth - parseFloat(paddingRight);
    // An accent may jut out of an inline formula, which scrolls only once it is marked.
    if (box.matches("span.math") ? hidden <= 5 : hidden <= 1 || !/auto|scroll/.test(overflowX)) return;
    box.dataset.more = "right";
    box.scrollLeft = scrolled;
    point(box);
    box.tabIndex = 0; // so that the arrow keys scroll it
  }

  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  const resized = new ResizeObserver((entries) =>
    requestAnimationFrame(() => entries.forEach(({ target }) => mark(target))),
  );
  for (const box of document.querySelectorAll(`article :is(${BOXES})`)) {
    resized.observe(box);
    box.addEventListener("scroll", () => point(box), { passive: true });
  }
});
