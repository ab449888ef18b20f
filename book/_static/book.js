// Mark each box that scrolls sideways, so that book.css can show the reader that there is more.
addEventListener("load", async () => {
  const BOXES = "pre, div.math mjx-container, span.math, .text_html, .pst-scrollable-table-container";

  function mark(box) {
    const hidden = box.scrollWidth - box.clientWidth;
    if (hidden <= 1 || !/auto|scroll/.test(getComputedStyle(box).overflowX)) {
      delete box.dataset.more;
      return;
    }
    const sides = [box.scrollLeft > 0 && "left", box.scrollLeft < hidden - 1 && "right"];
    box.dataset.more = sides.filter(Boolean).join(" ");
    box.tabIndex = 0; // so that the arrow keys scroll it
  }

  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  const resized = new ResizeObserver((entries) =>
    requestAnimationFrame(() => entries.forEach(({ target }) => mark(target))),
  );
  for (const box of document.querySelectorAll(`article :is(${BOXES})`)) {
    resized.observe(box);
    box.addEventListener("scroll", () => mark(box), { passive: true });
  }
});
